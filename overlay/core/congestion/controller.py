"""The interface of a congestion controller, which says how much one path may carry."""

from abc import ABC, abstractmethod


class Controller(ABC):
    """A controller knows nothing of messages or queues, only of bytes, delays and losses."""

    def __init__(self) -> None:
        # The most that may be in flight.
        self.window_bytes = 0
        # Whether it is still looking for the path's capacity. Until it has found that, the window
        # says only that the path carries at least so much.
        self.probing = True
        # Whether so many frames are lost that a missing echo most likely means loss, not a queue.
        self.lossy = False
        # The pacing rate, in percent of one window in each round trip.
        self.pacing_percent = 100
        # How long our frames now wait in queues on their way to the peer.
        self.queue_delay_us = 0

    @abstractmethod
    def restart(self, window_bytes: int) -> None:
        """The path starts to carry traffic, and nothing is known of its capacity."""

    @abstractmethod
    def forget_peer(self) -> None:
        """The peer's clock may have changed, so earlier delays can no longer be compared."""

    @abstractmethod
    def on_delay(self, now: int, one_way_us: int) -> None:
        """Take a frame's arrival on the peer's clock, less its departure on ours, modulo 2**32."""

    @abstractmethod
    def on_ack(
        self, now: int, acked_bytes: int, lost_bytes: int, sent_us: int, flight_bytes: int
    ) -> None:
        """An echo has settled some frames. The last of them left at `sent_us`, and brought the
        bytes in flight to `flight_bytes`.
        """
