"""A frame log as a reader of recordings uses it: frames go in, and the blocks that come out count as analysed."""

from streamer.live.frame_log import FrameLog


class Ordering(FrameLog):
    """It also answers for its timeline."""

    def __getattr__(self, name):
        return getattr(vars(self).get("timeline"), name)
