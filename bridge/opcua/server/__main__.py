import asyncio
import gc

if __name__ == "__main__":
    # The start makes many objects that last for ever, so collecting among them is wasted. `process` turns it on again.
    gc.disable()
    from bridge.opcua.server.process import main

    asyncio.run(main())
