"""What is said between peers and on the control socket. No I/O, no clock; all private."""
