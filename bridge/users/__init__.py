"""Who may log in, and with what role. Nothing here needs an event loop, so Trio and asyncio can both use it."""
