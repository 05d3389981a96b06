"""The whole repo, assembled from the other folders: opening, recovery, threads and fsck."""
