import functools
import http.server
import shutil
import threading
import zipfile

import numpy as np
import pytest
import soundfile
import wfdb

from examples.denoise import data as ecg_data


@pytest.fixture(scope="session")
def data_root(tmp_path_factory, ecg):
    """Stand-ins for the three data sets: tones for digits, one ECG for all records."""
    root, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    (clips := root / "fsdd" / "recordings").mkdir(parents=True)
    for digit in range(4):
        for speaker in "ab":
            for take in 0, 5, 10, 11:
                tone = np.sin(np.arange(3000) * 0.15 * 2.2**digit) + 0.05 * rng.standard_normal(
                    3000
                )
                soundfile.write(clips / f"{digit}_{speaker}_{take}.wav", tone / 2, 8000)
    records = {("mitdb", r): ecg[:30_000, None].numpy() for fold in ecg_data.FOLDS for r in fold}
    records |= {("nstdb", r): rng.standard_normal((30_000, 2)) for r in ecg_data.NOISES}
    for (database, name), values in records.items():
        (root / database).mkdir(exist_ok=True)
        n = values.shape[1]
        wfdb.wrsamp(
            name, 360, ["mV"] * n, list("xy"[:n]), values, fmt=["16"] * n, write_dir=root / database
        )
    return root


class Handler(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        if not self.path.startswith("/broken"):
            return super().do_GET()
        self.send_response(200)
        self.send_header("Content-Length", "1000")
        self.end_headers()
        self.wfile.write(b"half")

    def log_message(self, *args):
        pass


@pytest.fixture
def server(data_root, tmp_path_factory, monkeypatch):
    """The address of a local server with the stand-ins, laid out as the real sites are."""
    site = tmp_path_factory.mktemp("site")
    with zipfile.ZipFile(site / "fsdd.zip", "w") as archive:
        for clip in (data_root / "fsdd" / "recordings").iterdir():
            archive.write(clip, f"dataset-1.0.10/recordings/{clip.name}")
    (site / "not-a.zip").write_text("text")
    for database in "mitdb", "nstdb":
        shutil.copytree(data_root / database, site / database / "1.0.0")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(Handler, directory=site)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{httpd.server_port}"
        httpd.shutdown()
