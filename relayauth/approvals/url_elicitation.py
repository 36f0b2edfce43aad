"""Having the client open a request's page, where it declares elicitation in URL mode."""

import asyncio

from mcp import MCPError
from mcp_types import ElicitRequest, ElicitRequestURLParams, InputRequiredResult

from relayauth.guard.messages.confirmation import (
    LASTS,
    Confirmation,
    as_a_question,
    is_modern,
    why_it_cannot_ask,
)
from relayauth.guard.messages.judging import Call, Question
from relayauth.guard.messages.request_state import ANSWER_KEY
from relayauth.guard.messages.shown import ShownCall


async def offer_link(call: Call, shown: ShownCall, id_: str, url: str) -> Question | bool:
    """Ask the client to open a request's page, if the client can.

    Returns a Question if the asking has to go out as the call's result. Returns True if the person
    has just opened the link, and so may have answered. The client's `accept` says no more than
    that. Only the page can confirm the call.
    """
    context, reply = call.context.fastmcp_context, call.request.reply
    if context is None or why_it_cannot_ask(context, call.is_nested, "url"):
        return False
    message = f"Open this page to confirm or deny {shown.operation.action}."
    if is_modern(context):
        if reply.answer is None:
            link = ElicitRequest(params=ElicitRequestURLParams(message=message, url=url))
            asking = InputRequiredResult(input_requests={ANSWER_KEY: link})
            return Question(as_a_question(call.kind, asking))
        _unless_declined(
            call, shown, reply.answer.get("action") if isinstance(reply.answer, dict) else None
        )
        return False  # the request was read after this answer came
    call.request.decided = True  # the question goes out in this response
    try:
        async with asyncio.timeout(LASTS):
            answer = await context.session.elicit_url(message, url, id_, context.request_id)
    except (MCPError, TimeoutError, ValueError):
        return False
    _unless_declined(call, shown, answer.action)
    return True


def _unless_declined(call: Call, shown: ShownCall, action: object) -> None:
    if action == "decline":
        Confirmation(call.runtime.store, shown).refuse("declined", "the user declined")
