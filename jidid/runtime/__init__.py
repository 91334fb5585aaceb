"""Threads, hosts and devices. Nothing here knows any statistics."""
