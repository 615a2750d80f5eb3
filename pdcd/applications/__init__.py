"""The wide-area applications. Each is one piece of code, fed by the live daemon or by a recording."""
