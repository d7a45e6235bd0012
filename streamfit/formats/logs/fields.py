"""The named fields of a log's lines: those of known layouts, key=value pairs, and words by number."""

import re
from typing import NamedTuple

_REQUEST = (
    r'"(?:(?P<method>[A-Z]+) (?P<url>(?P<path>[^ ?"]*+)[^ "]*+)(?: (?P<protocol>[^"]*+))?|(?:[^"\\]|\\.)*+)"'
)
_AGENT = r'(?: "(?P<referer>(?:[^"\\]|\\.)*+)" "(?P<agent>(?:[^"\\]|\\.)*+)")?'
_SYSLOG = r"(?:<\d+>)?(?:[A-Z][a-z]{2} +\d+ [\d:.]++|\d{4}-\d\d-\d\dT\S++) "


class Layout(NamedTuple):
    name: str
    pattern: re.Pattern[str]
    lead: bytes = b""  # stands before the time, where that is not the first in the line


# The first that fits most lines is the log's. Only HAProxy's has a say in the time: that of accepting the
# request is finer than the one that syslog puts in front, and is when the request arrived.
LAYOUTS = (
    Layout("HAProxy", re.compile(
        r"(?:.{0,200}?: )?(?P<client>\S+):\d+ \[\d\d/\w{3}/[\d:.]++\] (?P<frontend>\S++) "
        r"(?P<backend>[^ /]++)/"
        rf'(?P<server>\S++) [-+\d/]++ (?:(?P<status>-?\d++) (?P<bytes>\+?\d++) [^"]*+{_REQUEST})?'
    ), b"["),
    Layout("S3", re.compile(
        r"\S++ (?P<bucket>\S++) \[[^]]++\] (?P<client>\S++) (?P<user>\S++) \S++ "
        rf"(?P<operation>\S++) (?P<key>\S++) {_REQUEST} (?P<status>\S++)"
    )),
    Layout("access", re.compile(
        r"(?:(?P<host>[^ ,]++) )??(?P<client>[^ ,]++)(?:, [^ ,]++)*+ \S++ (?P<user>\S++) \[[^]]++\] "
        rf"{_REQUEST} (?P<status>\d{{3}}) (?P<bytes>\S++){_AGENT}"
    )),
    Layout("load balancer", re.compile(
        r"(?:(?P<type>[a-z]\w*+) )?\d{4}-\S++ (?P<balancer>\S++) (?P<client>\S+):\d++ (?P<target>\S++) "
        r"(?:[-\d.]++ ){3}(?P<status>\S++) (?P<target_status>\S++) \d++ (?P<bytes>\d++) "
        + _REQUEST.replace("(?P<path>", r'(?:\w++://[^/ "]*+)?(?P<path>')
    )),
    Layout("Squid", re.compile(
        r"\d++\.\d++ ++\d++ (?P<client>\S++) (?P<result>\w++)/(?P<status>\d++) (?P<bytes>\d++) "
        r"(?P<method>\S++) (?P<url>(?:\w++://[^/ ]*+)?(?P<path>[^ ?]*+)\S*+)"
    )),
    Layout("CRI", re.compile(r"\d{4}-\S++ (?P<stream>stdout|stderr) (?P<tag>[FP])(?: |$)")),
    Layout("syslog", re.compile(r"<\d+>1 \S++ (?P<host>\S++) (?P<program>\S++) (?P<pid>\S++)")),
    Layout("syslog", re.compile(rf"{_SYSLOG}(?P<host>\S++) (?P<program>[^ :[]++)(?:\[(?P<pid>\d++)\])?:")),
    Layout("glog", re.compile(r"(?P<level>[IWEF])\d{4,8} [\d:.]++ ++(?P<pid>\d++) (?P<file>[^ :]++)")),
)  # fmt: skip
_LEVELS = "TRACE|DEBUG|INFO|NOTICE|WARN|WARNING|ERROR|SEVERE|CRIT|CRITICAL|ALERT|EMERG|FATAL|PANIC|LOG"
LEVEL = re.compile(rf"\b(?:{_LEVELS})\b|(?<=[\[:])(?i:{_LEVELS})(?= *\])|(?<=, )(?:Info|Warning|Error)(?=  )")
_PAIR = re.compile(r'(?<![^\s,;(\[|])([A-Za-z_@][\w.@-]*+)=(?:"((?:[^"\\]|\\.)*+)"|(\S*+))')


def find_layout(lines: list[str]) -> Layout | None:
    return next(
        (each for each in LAYOUTS if 2 * sum(bool(each.pattern.match(line)) for line in lines) > len(lines)),
        None,
    )


def pairs_of(line: str) -> dict[str, str]:
    """The first value of each key, with keys in lower case."""
    return {
        key.casefold(): quoted or bare.rstrip(",;") for key, quoted, bare in reversed(_PAIR.findall(line))
    }


def field_of(line: str, name: str, layout: Layout | None) -> str | None:
    if name.isdecimal():
        return next(iter(line.split()[int(name) - 1 : int(name)]), None)
    if name.startswith("-") and name[1:].isdecimal():  # counted from the line's end
        return next(iter(line.split()[int(name) :][:1]), None)
    if layout and name in layout.pattern.groupindex:
        return match[name] if (match := layout.pattern.match(line)) else None
    value = pairs_of(line).get(name) if "=" in line else None
    if value is None and name == "level" and (level := LEVEL.search(line)):
        return level[0]
    return value


def field_names(line: str, layout: Layout | None) -> list[str]:
    names = [*(layout.pattern.groupindex if layout else ()), *reversed(pairs_of(line))]
    return list(dict.fromkeys([*names, *["level"] * bool(LEVEL.search(line))]))
