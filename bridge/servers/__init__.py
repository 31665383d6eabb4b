"""Servers, which answer the requests of clients, and a session for each client."""
