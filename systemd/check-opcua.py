"""For check-deb: check-opcua.py LIBRARY URL NODE prints a value, read with the package's own asyncua.

The channel is encrypted with client.pem and client-key.pem, and the user `check` logs in.
"""

import asyncio
import sys

library, url, node = sys.argv[1:]
sys.path.insert(0, library)

from asyncua import Client  # noqa: E402


async def main() -> None:
    client = Client(url, timeout=60)
    client.application_uri = "urn:check"
    client.set_user("check")
    client.set_password("a password for the check")
    await client.set_security_string("Basic256Sha256,SignAndEncrypt,client.pem,client-key.pem")
    async with client:
        namespace = await client.get_namespace_index("urn:fieldbridge")
        print("OPC UA reads", await client.get_node(f"ns={namespace};s={node}").read_value())


asyncio.run(main())
