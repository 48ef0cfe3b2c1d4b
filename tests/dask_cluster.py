"""A real Dask scheduler and workers on this machine."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed

from tests.helpers import cli, wait_until


class Dask:
    def __init__(self, stack, folder, workers=(["--no-nanny"], ["--no-nanny"])):
        """`workers` holds the flags of each worker."""
        self._stack, self._folder, self._file = stack, folder, folder / "scheduler.json"
        self.scheduler = self._launch("scheduler", "--port", "0")
        self.workers = [self.add_worker(*flags) for flags in workers]
        wait_until(lambda: self._file.exists() and self._file.read_text().strip().endswith("}"))
        self.address = json.loads(self._file.read_text())["address"]
        self.client = stack.enter_context(distributed.Client(self.address, set_as_default=False))
        self.client.wait_for_workers(len(workers), timeout=60)

    def _launch(self, *arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", self._file]
        process = self._stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        self._stack.callback(process.kill)
        return process

    def add_worker(self, *flags):
        return self._launch("worker", "--nthreads", "1", "--local-directory", self._folder, *flags)

    def sweep(self, command, meanwhile, status):
        """What the sweep says while `meanwhile` disturbs it."""

        def disturb():
            try:
                meanwhile()
                wait_until(lambda: not list(Path("runs").glob(".*/.sweep-*")))
            except BaseException:
                self.scheduler.kill()  # or the sweep would never end
                raise

        shutil.rmtree("runs", ignore_errors=True)
        with ThreadPoolExecutor(1) as pool:
            disturbance = pool.submit(disturb)
            try:
                return cli(*command, "--scheduler", self.address, status=status).stderr
            finally:
                disturbance.result()
