"""The two ends of the Noise handshake, and the defence against floods of them."""
