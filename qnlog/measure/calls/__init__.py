"""What traces show of services: their calls, pools and replicas, and where the time of a request goes."""
