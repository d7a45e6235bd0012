"""Reading a combined access log: lines a second, and how memory grows with the file."""

import resource
import tempfile
import time
from pathlib import Path

from streamfit.formats.files import read_stamps
from streamfit.formats.options import ReadOptions

LINE = (
    '192.0.2.{} - - [09/Mar/2024:{} +0000] "GET /shop/items/{}?page=2 HTTP/1.1" 200 5120 '
    '"https://example.com/shop" "Mozilla/5.0 (X11; Linux x86_64; rv:124.0) Gecko/20100101 Firefox/124.0"\n'
)
LINES_A_SECOND = 50


def main(path):
    print("| lines | options | lines a second | peak memory |\n| --- | --- | --- | --- |")
    for lines, where in ((1000, ()), (200_000, ()), (2_000_000, ()), (200_000, ("status=200",))):
        with path.open("w") as file:
            for second in range(lines // LINES_A_SECOND):
                clock = time.strftime("%H:%M:%S", time.gmtime(second))
                file.write(LINE.format(second % 250, clock, second) * LINES_A_SECOND)
        began = time.perf_counter()
        events = sum(len(stamps) for _, stamps in read_stamps(path, ReadOptions(where=where)))
        speed = events / (time.perf_counter() - began)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        if lines > 1000:  # the first run loads the kernel
            print(f"| {events:,} | {' '.join(where) or 'none'} | {speed:,.0f} | {peak:.0f} MiB |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name, "access.log"))
