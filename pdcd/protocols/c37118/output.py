"""An output over a C37.118 link."""

from c37118 import Config, ConfigFrame, EncodeError, Server
from c37118.codec import encode_config_frame
from pdcd.protocols.base import FrameAdapter
from pdcd.protocols.c37118.settings import C37118OutputSettings
from synchrod.metrics import Status
from synchrod.servers import server_status


class C37118Output(FrameAdapter):
    """Hands the frames to a `Server`, which answers the clients and keeps a queue for each."""

    def __init__(self, server: Server, settings: C37118OutputSettings) -> None:
        self.server = server
        self.settings = settings

    @property
    def address(self) -> str:
        """The server's URL."""
        return self.server.url

    @property
    def has_listeners(self) -> bool:
        """Whether a client has turned data on."""
        return any(client["data_on"] for client in self.server.clients)

    def check(self, config: Config) -> None:
        """The data frame and the CFG-3 must both be possible."""
        self.server.check(config)

    def limitation(self, config: Config) -> str:
        """A serial line may be too slow, or a CFG-2 unable to describe the stream."""
        if problem := self.settings.baud_problem(config):
            return problem
        try:
            encode_config_frame(ConfigFrame(config))
        except EncodeError as error:
            if self.settings.forward:
                advice = "give the others an output without forward"
            else:
                advice = "split it for the others"
            return f"only clients that ask for CFG-3 can use it, as {error}; {advice}"
        return ""

    def configure_frames(self, config: Config) -> None:
        """Each client gets the new configuration before any new data."""
        self.server.configure(config)

    def send_frame(self, frame: bytes) -> None:
        """Send the frame to the clients that have turned data on."""
        self.server.publish(frame)

    def status(self) -> Status:
        """Return the server's counters and clients."""
        return server_status(self.server, self.settings.id)
