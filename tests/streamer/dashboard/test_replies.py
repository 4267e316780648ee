"""Asking and waiting, on a clock that the test advances."""

import asyncio

import pytest

from schemas.messages import Message
from streamer.dashboard.state.replies import NoReplyError, Replies

pytestmark = pytest.mark.looptime


class Link:
    """The broker's PUBACK comes after `puback_s`, or the connection breaks then."""

    def __init__(self, puback_s=0, breaks=False):
        self.puback_s, self.breaks = puback_s, breaks

    async def publish(self, topic, payload, qos):
        await asyncio.sleep(self.puback_s)
        if self.breaks:
            raise ConnectionError("broken")


def ask(link, *arrivals, take=lambda _: True):
    """Each arrival is a time, a key and a reply. The request waits 2 s for the key `k`."""
    replies = Replies(link)
    for time_s, key, reply in arrivals:
        asyncio.get_running_loop().call_later(time_s, replies.deliver, key, reply)
    return replies.ask("topic", Message(), "k", 2, take)


async def test_the_first_reply_under_the_key_is_the_answer():
    assert await ask(Link(1.5), (0.5, "other", "no"), (1, "k", "first"), (1.2, "k", "second")) == "first"


async def test_a_long_answer_is_awaited_while_it_goes_on_coming_and_no_longer():
    pages = [(1.5 * number, "k", number) for number in range(1, 5)]
    assert await ask(Link(), *pages, take=lambda page: page == 4) == 4
    with pytest.raises(NoReplyError):
        await ask(Link(), *pages[:2], pages[3], take=lambda page: page == 4)


@pytest.mark.parametrize(("link", "cause"), [(Link(60), "did not answer"), (Link(1.5, breaks=True), "broken")])
async def test_a_missing_puback_fails_only_a_request_that_has_no_answer(link, cause):
    assert await ask(link, (1, "k", "answer")) == "answer"
    with pytest.raises(ConnectionError, match=cause):
        await ask(link)
