"""Typed, cancellable calls, over the control socket and between peers."""
