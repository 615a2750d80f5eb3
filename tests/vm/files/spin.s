# Keeps the guest from idling. qemu takes long to wake an idle processor, which a converter asks
# for thousands of times a second. A run of no-ops passes the same time at almost no cost.
	.globl _start
_start:
	.rept 24
	nop
	.endr
	jmp _start
