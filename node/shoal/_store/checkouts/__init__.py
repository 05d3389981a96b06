"""What the node knows of the folders that it has pulled.

A *checkout* is one such folder or file. Its record says what `pull` put at each path, which is how
the next pull tells the user's changes from the publisher's. The record also lets the store serve
the checkout's blocks from its files. Those belong to the user, so every read is verified, and a
failure is not damage. `gc` leaves checkouts alone, and no pin can rest on one.

- `checkout`: one checkout's record.
- `blocks`: finds and verifies its blocks, on any thread.
- `registry`: all the checkouts of a repo.
"""
