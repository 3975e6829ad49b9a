"""`delay_proxy.py PORT DELAY_S` prints a port, and forwards from it to PORT on loopback, late."""

import sys

import trio

# More than a second of a first sync, so that the proxy delays and does not throttle.
QUEUED_READS = 4096


async def forward(source, sink, delay_s):
    put, take = trio.open_memory_channel(QUEUED_READS)

    async def deliver():
        async for due, data in take:
            await trio.sleep_until(due)
            await sink.send_all(data)
        await sink.send_eof()

    async with trio.open_nursery() as nursery, put:
        nursery.start_soon(deliver)
        async for data in source:
            await put.send((trio.current_time() + delay_s, data))


async def main(port, delay_s):
    async def serve(client):
        try:
            # The kernel has answered the dialler at once, so TCP's own round trip is added here.
            await trio.sleep(2 * delay_s)
            server = await trio.open_tcp_stream("127.0.0.1", port)
            async with server, trio.open_nursery() as nursery:
                nursery.start_soon(forward, client, server, delay_s)
                nursery.start_soon(forward, server, client, delay_s)
        except* (OSError, trio.BrokenResourceError):
            pass

    listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
    print(listeners[0].socket.getsockname()[1], flush=True)
    await trio.serve_listeners(serve, listeners)


if __name__ == "__main__":
    trio.run(main, int(sys.argv[1]), float(sys.argv[2]))
