import json
import logging

from streamfit.service import logs


def record(created=0.0, **fields):
    values = {"name": "streamfit", "msg": "input rejected", "levelname": "WARNING"}
    return logging.makeLogRecord({**values, "created": created, "fields": fields})


def test_a_flood_of_logs_is_cut_short_and_counted():
    limit = logs.RateLimit()
    assert sum(limit.filter(record()) for _ in range(100)) == logs.BURST
    later = record(logs.PERIOD_SECONDS)
    assert limit.filter(later)
    assert later.fields == {"suppressed": 100 - logs.BURST}


def test_a_name_cannot_forge_a_log_line_or_steer_the_terminal():
    entry = record(stream='a"\n\x1b[2J\x9b')
    assert logs.TextFormatter().format(entry).isprintable()
    assert json.loads(logs.JsonFormatter().format(entry))["stream"] == 'a"\n\x1b[2J\x9b'
