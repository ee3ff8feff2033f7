"""privann demo --web"""

import signal
import sys

from privann.cli.console import notice

_DEFAULT_PORT = 8000


def web_demo(port: int | None) -> None:
    """Serve the demo page on loopback until Ctrl-C."""
    from privann.service.demo import NUM_LISTENERS, demo_server

    # By default SIGTERM ends the process on the spot, which would leave the store behind.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(0))
    notice(f"Sketching {NUM_LISTENERS:,} generated listeners. A first run also compiles kernels.")
    with demo_server(_DEFAULT_PORT if port is None else port) as server:
        print(
            f"Open {server.url} in a browser. Ctrl-C stops the demo, and erases its reports.",
            flush=True,
        )
        server.run()
