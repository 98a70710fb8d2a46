"""A Compose project under test, driven through the command line as its user would."""

import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

REPOSITORY = Path(__file__).parents[2]
TOOLS = [("docker", "compose"), ("docker-compose",)]


def run(*command: str, env: dict[str, str] | None = None) -> str:
    __tracebackhide__ = True  # Or pytest would print the environment.
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stdout[-4000:]}{done.stderr[-4000:]}")
    return done.stdout


def succeeds(*command: str) -> bool:
    if shutil.which(command[0]) is None:
        return False
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


@dataclass(frozen=True)
class Stack:
    tool: tuple[str, ...]
    name: str
    folder: Path
    settings: dict[str, str]

    def compose(self, *arguments: str) -> str:
        """Run a Compose command under `settings` alone, whatever the user's shell sets."""
        env = {key: value for key, value in os.environ.items() if not key.startswith(("COVNET_", "COMPOSE_"))}
        file = str(self.folder / "docker-compose.yml")
        options = ["--project-name", self.name, "--file", file]
        return run(*self.tool, *options, *arguments, env=env | self.settings)

    def containers(self) -> dict[str, Any]:
        """What Docker knows of each container, by the name of its service."""
        ids = run("docker", "ps", "-aq", "--filter", f"label=com.docker.compose.project={self.name}").split()
        found = json.loads(run("docker", "inspect", *ids)) if ids else []
        return {container["Config"]["Labels"]["com.docker.compose.service"]: container for container in found}

    def url(self) -> str:
        (binding,) = self.containers()["api"]["NetworkSettings"]["Ports"]["8000/tcp"]
        return f"http://{binding['HostIp']}:{binding['HostPort']}"
