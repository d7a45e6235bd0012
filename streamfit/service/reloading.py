"""Reading the settings again on request, while the daemon runs."""

import asyncio
from collections.abc import Callable

from streamfit.service import logs
from streamfit.service.daemon import Daemon
from streamfit.service.metrics.reloads import RELOADS
from streamfit.service.settings import Settings
from streamfit.support.errors import InputError

_FAILED = "reload failed; the old settings stay in force"


async def reload_on_request(daemon: Daemon, load: Callable[[], Settings], requested: asyncio.Event) -> None:
    """Runs until cancelled. Requests that come during a reload lead to one more."""
    secrets = [daemon.settings.secret]
    while True:
        await requested.wait()
        requested.clear()
        try:
            changed, need_restart = await daemon.reload(await asyncio.to_thread(load))
        except Exception as error:
            RELOADS.failed, RELOADS.last_succeeded = RELOADS.failed + 1, False
            (logs.error if isinstance(error, InputError) else logs.exception)(_FAILED, cause=str(error))
            continue
        RELOADS.applied, RELOADS.last_succeeded = RELOADS.applied + 1, True
        RELOADS.awaiting_restart = len(need_restart)
        settings = daemon.settings
        # Clients may go on offering a former token, which may still be good elsewhere.
        if settings.secret not in secrets:
            secrets.append(settings.secret)
        logs.configure(settings.log_format, settings.log_level, *secrets)
        logs.info("settings reloaded", changed=",".join(changed) or "none")
        if need_restart:
            logs.warning("these settings need a restart to change", names=",".join(need_restart))
