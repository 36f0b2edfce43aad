"""State in Redis, shared by replicas: on one server, behind Sentinels, or in a cluster."""
