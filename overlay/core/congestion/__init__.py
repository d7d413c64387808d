"""What a path can take: its round trip, its congestion window and its largest frame."""
