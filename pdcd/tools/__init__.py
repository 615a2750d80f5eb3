"""The commands beside the daemon: tap, decode and demo."""
