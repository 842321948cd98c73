"""From masks to objects: blobs, the tracker, events and animals."""
