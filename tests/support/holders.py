"""A private swarm of real daemons that keep copies, and ways to see what each really stores."""

import json
import random
from concurrent.futures import ThreadPoolExecutor

from shoal._http.control.client import ControlRequest
from shoal._http.control.daemon_file import find_daemon
from shoal._operations.copies import ListCopies, ListHolders
from shoal._operations.health import ShowStatus
from shoal_simnet import ShoalProcess
from shoal_simnet._real.gateway import connect
from shoal_simnet._real.process import wait_for

MB = 1_000_000


class Member(ShoalProcess):
    """Its reports come straight from the control port, since a command is too slow to poll."""

    def status(self):
        return self._ask(ShowStatus())

    def here(self):
        return self.status()["copies"]["here"]

    def copies(self, **options):
        """What `shoal copies` lists, by CID."""
        return {it["cid"]: it for it in self._ask(ListCopies(**options))["copies"]}

    def holders_of(self, cid):
        return set(self.copies(target=cid)[cid]["holders"])

    def online_holders(self):
        return {it["id"] for it in self._ask(ListHolders())["holders"] if it["online"]}

    def request(self, path, body=None, headers=None):
        """The gateway's response, with its `body` read. With a body, the request is a POST."""
        with connect(self) as connection:
            connection.request("GET" if body is None else "POST", path, body, headers or {})
            response = connection.getresponse()
            response.body = response.read()
        return response

    def kept(self, cid):
        """A file's bytes, if the store has them after a `gc`. It never asks the network."""
        self.run("gc")
        response = self.request(f"/download?cid={cid}&local=1")
        return response.body if response.status == 200 else None

    def upload(self, data, query):
        response = self.request(f"/upload?{query}", data, {"X-Filename": "report.pdf"})
        return response.status, json.loads(response.body)

    def _ask(self, operation):
        return ControlRequest(find_daemon(self.repo)).run(operation, None, None, None)


class HolderSwarm:
    """The first member that is started founds it. Keywords become SHOAL_* variables."""

    def __init__(self, folder):
        self._folder = folder
        self.members = []

    def running(self):
        return [member for member in self.members if member.running]

    def invite(self):
        return self.running()[0].json("invite")["invite"]

    def start(self, name, *flags, **settings):
        return self.start_all([name], *flags, **settings)[0]

    def holders(self, names, *flags, offer="100MB", **settings):
        """One holder for each of the words in `names`."""
        return self.start_all(names.split(), f"--offer={offer}", *flags, **settings)

    def start_all(self, names, *flags, **settings):
        """Returns once every running member has a link to every running holder."""
        entry = f"--join={self.invite()}" if self.members else "--private"
        env = {f"SHOAL_{key.upper()}": str(value) for key, value in settings.items()}
        new = [
            Member(self._folder / name, flags=[f"--name={name}", entry, *flags], env=env)
            for name in names
        ]
        self.members += new
        with ThreadPoolExecutor() as pool:
            list(pool.map(Member.start, new))
        holders = ids(*(it for it in self.running() if it.peer_id in it.online_holders()))
        wait_for(lambda: all(it.online_holders() == holders for it in self.running()), "the links")
        return new

    def close(self):
        for member in self.members:
            member.kill()
        assert [it.log() for it in self.members if "Traceback" in it.log()] == []


def ids(*members):
    return {member.peer_id for member in members}


def content(size, seed=0):
    return random.Random(seed).randbytes(size)


def wait_for_holders(observer, cid, *holders):
    names = ", ".join(holder.repo.name for holder in holders)
    wait_for(lambda: observer.holders_of(cid) == ids(*holders), f"copies on just {names}")
