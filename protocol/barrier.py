"""Tells when every connected member holds what we hold, going only by fresh answers."""

from plait.core.graph import Node
from plait.protocol.session import Session
from plait.protocol.sync import Sync


class Barrier:
    def __init__(self, sync: Sync, db: bytes) -> None:
        self._sync = sync
        self._db = db
        self._asked: dict[Session, int] = {}
        self._goal: list[Node] | None = None
        #: The names of the members that the last check waited for.
        self.behind: list[str] = []

    def is_reached(self) -> bool:
        """Call again whenever a message has arrived."""
        sync, unanswered = self._sync, []
        graph = sync.engine.replica(self._db).graph
        # A member that has not accepted the database, or has left it, is not one to wait for.
        sessions = {
            session: link
            for link in sync.links
            if (session := sync.session(link, self._db))
            and session.is_member
            and session.refusal != "unknown"
        }
        for session, link in sessions.items():
            if session not in self._asked:
                # Above the numbers of earlier sessions too, whose answers may still be on the way.
                session.ask = self._asked[session] = next(session.topic.requests)
                self._goal = None
                sync.wake(link)
            session.absorb()
            if not session.is_open or session.receiving.answered < self._asked[session]:
                unanswered.append(link.name)
        self.behind = unanswered
        if unanswered or not sessions:
            return False
        # Fixed once we have theirs, so that writes which never pause cannot hold the answer back.
        goal = self._goal = self._goal or graph.tip_nodes()
        self.behind = [
            link.name
            for session, link in sessions.items()
            if not all(map(session.sending.confirmed.has, goal))
        ]
        return not self.behind

    @property
    def tips(self) -> list[bytes]:
        return sorted((node.id for node in self._goal or ()), reverse=True)
