"""The OPC UA server, a child process on asyncio. Only this package imports asyncua."""
