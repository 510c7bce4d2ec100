# A process that is registered with a sanlock daemon.
#
# Usage: sanlock-client.py SOCKET. Each line "VERB RESOURCE" is answered with when the call began
# and ended, in milliseconds of CLOCK_MONOTONIC. The verb "wait" tries again every 10 ms.
import errno
import socket
import sys
import time

import sanlock

# Held by a live host, contended, or owned by a host that is not yet known to be dead.
BUSY = (errno.EAGAIN, -200, -201, -202, -203, -241, -242, -243, -244, -245)

registration = sanlock.register()
listener = socket.socket(socket.AF_UNIX)
listener.bind(sys.argv[1])
listener.listen()
stream = listener.accept()[0].makefile("rw")


def perform(verb, resource):
    space, name, path, offset = resource.split(":")
    call = sanlock.release if verb == "release" else sanlock.acquire
    while True:
        try:
            return call(space.encode(), name.encode(), [(path, int(offset))], slkfd=registration)
        except sanlock.SanlockException as error:
            if verb != "wait" or error.errno not in BUSY:
                raise
        time.sleep(0.01)


for line in stream:
    began = time.monotonic()
    try:
        perform(*line.split())
        print(began * 1e3, time.monotonic() * 1e3, file=stream, flush=True)
    except sanlock.SanlockException as error:
        print(error, file=stream, flush=True)
