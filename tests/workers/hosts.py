"""A Ray head and two more nodes, each with a network of its own, and a run during which one of them is lost.

It is the first process of new namespaces, so there is no route out, and all that it starts ends with it.
"""

import importlib
import json
import os
import secrets
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import ray
from ray.scripts.scripts import start

from algorithms.simulation.cluster import without_dashboard
from tests.processes import soon

ADDRESSES = {"head": "10.77.0.1", "a": "10.77.0.2", "b": "10.77.0.3"}
CLUSTER = f"{ADDRESSES['head']}:6379"
NAMESPACES = ["unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child"]
ITSELF = [sys.executable, "-m", "tests.workers.hosts"]
BRIEF_CUT = 5.0  # seconds; Ray takes longer to give a node up
USERS_MODULE = """
import os, time
from algorithms.simulation.probes import FIRST_SEED
from benchmarks.problems.fragile import Sum

class Plant(Sum):
    # When asked to, it halts in mid-episode, so that the trouble meets it at work.
    def __init__(self, shared):
        super().__init__(1e-3)
        self.mark = shared / os.environ.get("NODE", "driver")

    def step(self, action):
        asked = self.mark.with_suffix(".halt")
        if self.n_steps == 2 and self.np_random_seed < FIRST_SEED and asked.exists():
            self.mark.with_suffix(".halted").touch()
            while asked.exists():
                time.sleep(0.05)
        time.sleep(0.001)
        return super().step(action)
"""


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


def node(name, private):
    flags = [f"--node-ip-address={ADDRESSES[name]}", "--num-cpus=1", f"--object-store-memory={100 * 2**20}", "--block"]
    if name == "head":
        flags += ["--head", "--port=6379", "--include-dashboard=false", "--disable-usage-stats"]
    else:
        subprocess.run(["mount", "-t", "tmpfs", "none", private], check=True)  # it hides the user's module
        sys.stdin.read()  # until its cable has been laid
        for words in ("link set lo up", f"address add {ADDRESSES[name]}/24 dev cable", "link set cable up"):
            ip(words)
        flags.append(f"--address={CLUSTER}")
    # Even when it is told its address, Ray would look for one by the route to a public server.
    with without_dashboard(), mock.patch("ray._private.services.get_node_ip_address", return_value=ADDRESSES[name]):
        start.main(flags)


def start_node(name, private):
    command = [*NAMESPACES * (name != "head"), *ITSELF, name, private]
    process = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, env=os.environ | {"NODE": name}
    )
    if name != "head":
        assert soon(lambda: os.readlink(f"/proc/{process.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        ip(f"link add to-{name} type veth peer name cable netns {process.pid}")
        ip(f"link set to-{name} master switch up")
    process.stdin.close()
    return process


def commands():
    found = []
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            found.append(file.read_bytes().decode().split("\0"))
    return found


def n_raylets():
    """One that is forking shows twice, with the same command."""
    return len({tuple(words) for words in commands() if words[0].endswith("/raylet")})


def is_alive(name):
    return any(one["Alive"] and one["NodeManagerAddress"] == ADDRESSES[name] for one in ray.nodes())


def cut_off(name, wait):
    ip(f"link set to-{name} down")
    wait()
    ip(f"link set to-{name} up")


def meet_at_work(shared, troubles):
    for name, trouble in troubles:
        (shared / f"{name}.halt").touch()
        assert soon((shared / f"{name}.halted").exists, 120), name
        trouble()
        for suffix in ("halt", "halted"):
            (shared / f"{name}.{suffix}").unlink(missing_ok=True)


def drive(shared, private):
    from algorithms import PGAIS  # the nodes start faster without torch

    for words in ("link set lo up", "link add switch type bridge", f"address add {ADDRESSES['head']}/24 dev switch"):
        ip(words)
    ip("link set switch up")
    routes = subprocess.run(["ip", "route"], capture_output=True, text=True, check=True).stdout.splitlines()
    assert [route.split()[0] for route in routes] == ["10.77.0.0/24"]
    os.environ |= {"RAY_TMPDIR": private, "RAY_USAGE_STATS_ENABLED": "0", "RAY_AUTH_TOKEN": secrets.token_hex()}
    nodes = {}
    for name in ADDRESSES:
        nodes[name] = start_node(name, private)
        assert soon(lambda: n_raylets() == len(nodes), 60), name
    time.sleep(2)  # for the last to register, or no worker would be put there

    Path(private, "users_plant.py").write_text(USERS_MODULE)
    sys.path.append(private)
    env = partial(importlib.import_module("users_plant").Plant, shared)
    os.environ["RAY_ADDRESS"] = CLUSTER
    troubles = [
        ("b", partial(cut_off, "b", partial(time.sleep, BRIEF_CUT))),
        ("a", nodes["a"].kill),
        ("b", partial(cut_off, "b", partial(soon, lambda: not is_alive("b"), 180))),
    ]
    there, here, n_rounds = PGAIS(env=env, seed=0, n_workers=3), PGAIS(env=env, seed=0), 0
    with there, ThreadPoolExecutor() as threads:
        troubling = threads.submit(meet_at_work, shared, troubles)
        while not troubling.done() or n_rounds < 4:
            there.learn(total_episodes=500, reset_num_timesteps=False)
            n_rounds += 1
        troubling.result()
        scripts = sorted({Path(word).name for words in commands() for word in words if word.endswith(".py")})
    for _ in range(n_rounds):
        here.learn(total_episodes=500, reset_num_timesteps=False)
    results = {"here": here.estimate().to_dict(), "there": there.estimate().to_dict(), "scripts": scripts}
    (shared / "results.json").write_text(json.dumps(results | {"alive": list(filter(is_alive, ADDRESSES))}))


if __name__ == "__main__":
    role, folder = sys.argv[1:3]
    drive(Path(sys.argv[3]), folder) if role == "driver" else node(role, folder)
