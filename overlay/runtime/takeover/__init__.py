"""How a node outlives its process: the take-over, and the standby on the same machine.

A take-over has four steps, on one connection to the old process's control socket:

1. The new process asks, once it has loaded its files.
2. The old one stands still, and sends its offer: a snapshot, and its sockets.
3. The new one restores the snapshot, and says that it is ready. It has read and sent nothing.
4. The old one falls silent for good, and sends the commit, with the lock. The new one serves.

Until step 4 the old process can go on, and the new one never uses a snapshot without a commit.
"""
