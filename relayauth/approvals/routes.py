"""Adding approvals, with their routes and their sweeper, to a protected server."""

from functools import partial

from relayauth.approvals.asking import ask_people
from relayauth.approvals.json_routes import JsonRoutes
from relayauth.approvals.pages import Pages
from relayauth.approvals.requests import Requests
from relayauth.approvals.sweeper import Sweeper
from relayauth.consent.storage.encrypted import EncryptedStore
from relayauth.guard.install import Installed


def attach(installed: Installed) -> None:
    runtime = installed.runtime
    assert runtime.settings.for_pages is not None
    keys = runtime.settings.for_pages.encryption_key
    requests = Requests(runtime, EncryptedStore(runtime.store, keys, runtime.clock))
    runtime.ask_people = partial(ask_people, requests)
    installed.verifier.routes += [*JsonRoutes(requests).routes, *Pages(requests).routes]
    installed.lifecycle.chores.append(Sweeper(requests).run)
