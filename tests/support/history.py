"""What a service has stored: asked of it while it runs, or read from its store."""

from schemas.messages import HistoryPage
from streamer.store.reading import read_store
from tests.support.brokers import Listener
from tests.support.processes import wait_for


def history(port, **request):
    with Listener(port, ["headstream/history/reply/t"]) as asker:
        asker.publish("headstream/history/request", {"v": 1, "token": "t"} | request)
        wait_for(lambda: asker.deliveries and HistoryPage.unpack(asker.deliveries[-1].payload).last, "the last page")
        return [HistoryPage.unpack(each.payload) for each in asker.deliveries]


def read_history(data_dir):
    """Every stored record, oldest first."""
    with read_store(data_dir) as store:
        yield from store.selected().records()
