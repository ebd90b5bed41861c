"""Fetching public data sets."""

import http.client
import shutil
import urllib.request
from pathlib import Path

from tqdm import tqdm

from .files import replacing


class DownloadError(OSError):
    """A download has failed. The message says how to get the file by hand."""

    def __init__(self, url: str, cause: object, remedy: str) -> None:
        super().__init__(f"could not download {url} ({cause}). Run again, or {remedy}.")


def download(url: str, path: Path, remedy: str | None = None) -> None:
    """Save `url` as `path`. A download that fails leaves no file behind."""
    try:
        with replacing(path) as partial, urllib.request.urlopen(url, timeout=60) as response:
            size = int(response.headers.get("Content-Length", 0))
            if response.headers.get_content_type() == "text/html":
                raise OSError("the server sent a web page instead")
            progress = tqdm.wrapattr(response, "read", total=size or None, desc=path.name)
            with progress as source, partial.open("wb") as file:
                shutil.copyfileobj(source, file)
            if partial.stat().st_size < max(size, 1):
                raise OSError(f"it broke off after {partial.stat().st_size} of {size} bytes")
    except (OSError, http.client.HTTPException) as error:
        raise DownloadError(
            url, error, remedy or f"fetch it by hand and save it as {path}"
        ) from None
