"""Paths and URLs: the file system behind each, and how to show one without its credentials."""

import contextlib
import contextvars
import functools
import importlib.util
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote

import pyarrow as pa
import pyarrow.fs as pafs

from streamsub.errors import DataError, StreamsubError, UsageError, listing

T = TypeVar("T")

RETRY_WAITS = (0.2, 1.0, 4.0, 10.0)

_SCHEME = re.compile(r"(?:[A-Za-z][\w+.-]*::)*[A-Za-z][\w+.-]+://")
_TRANSIENT = re.compile(
    r"\b(408|429|50[0234])\b|slow_?down|unavailable|internal_?(error|failure)|throttl|network_connection"
    r"|time(d )?_?out|connection (reset|aborted|closed)|disconnected|payload is not completed",
    re.IGNORECASE,
)
_S3_SCHEMES = ("s3", "s3a", "s3n")
_AZURE_SCHEMES = ("abfs", "abfss", "wasb", "wasbs")
_ARROW_SCHEMES = ("gs", "gcs", "hdfs", "viewfs", "abfs", "abfss")
_S3_SETTINGS = ("region", "endpoint_override", "scheme", "anonymous", "allow_bucket_creation")
# pyarrow's settings for S3, each with its spellings in s3fs, boto3, deltalake and Polars, less any "aws_".
_S3_OPTIONS = {
    "access_key": ("key", "access_key_id", "username"),
    "secret_key": ("secret", "secret_access_key", "password"),
    "session_token": ("token",),
    "region": ("region_name", "default_region"),
    "endpoint_override": ("endpoint_url", "endpoint"),
    "anonymous": ("anon", "skip_signature"),
    "scheme": (),
    "allow_http": (),  # which an endpoint's own scheme says
}
_SHORTEST_SECRET = 4  # shorter texts would blot out ordinary words


@dataclass(frozen=True)
class _Url:
    scheme: str
    user: str  # with its password, if any
    path: str  # from the host or bucket on
    query: str


def _split(url: str) -> _Url:
    scheme, _, rest = url.partition("://")
    authority = re.split(r"[/?]", rest, maxsplit=1)[0]
    user = ""
    if "@" in authority:
        user = authority.rpartition("@")[0]
    elif ":" in authority and "@" in rest:
        # Secret keys often hold a slash that nobody escaped. Only a port looks the same.
        has_port = scheme.lower() not in _S3_SCHEMES and re.search(r":\d*$|]$", authority)
        user = "" if has_port else rest.partition("@")[0]
    if scheme.lower() in _AZURE_SCHEMES and ":" not in user:
        user = ""  # container@account names the place, not a person
    path, _, query = rest[len(user) + bool(user) :].partition("?")
    return _Url(scheme, user, path, query)


def is_url(text: str | os.PathLike[str]) -> bool:
    """Whether this is `scheme://...` rather than a local path."""
    return _SCHEME.match(os.fspath(text)) is not None


def scheme_of(url: str) -> str:
    scheme = _split(url).scheme.lower()
    return "s3" if scheme in _S3_SCHEMES else scheme


@dataclass(frozen=True, eq=False)
class Store:
    """How the caller says to reach the URLs of a scheme, or of any."""

    scheme: str | None
    options: Mapping[str, Any] = field(repr=False)
    filesystem: pafs.FileSystem | None = field(default=None, repr=False)

    def secrets(self) -> list[str]:
        """Any value may be one."""
        inner = getattr(getattr(self.filesystem, "handler", None), "fs", None)
        values = _flattened(self.options or getattr(inner, "storage_options", {})).values()
        return [word for each in values if isinstance(each, str) for word in (each, *each.split()[1:])]


GIVEN_STORE = contextvars.ContextVar[Store | None]("store", default=None)


def _flattened(options: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in options.items():
        found |= _flattened(value) if isinstance(value, Mapping) else {str(name): value}
    return found


def _store_for(url: str) -> Store | None:
    store = GIVEN_STORE.get()
    return store if store and is_url(url) and store.scheme in (None, scheme_of(url)) else None


def s3_settings(url: str, store: Store | None) -> dict[str, str]:
    """From the URL and the store's options. A name that is not known keeps its spelling."""
    parts = _split(url)
    found = dict(parse_qsl(parts.query))
    if set(found) - set(_S3_SETTINGS):
        raise ValueError(f"the query string of an S3 URL can only set {', '.join(_S3_SETTINGS)}")
    found |= zip(("access_key", "secret_key"), map(unquote, parts.user.split(":", 1)), strict=False)
    for name, value in _flattened(store.options if store else {}).items():
        bare = name.lower().removeprefix("aws_")
        own = next((key for key, others in _S3_OPTIONS.items() if bare in (key, *others)), name)
        found[own] = "" if value is None else str(value)
    return {name: value for name, value in found.items() if value}


def known_settings(url: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Another library's options, without those for S3 that only it has a use for."""
    if scheme_of(url) != "s3":
        return dict(options)
    return {name: x for name, x in s3_settings("s3://", Store("s3", options)).items() if name in _S3_OPTIONS}


def redact(text: str | os.PathLike[str]) -> str:
    """A location, or any text that holds URLs, without users, passwords and query strings."""

    def bare(url: str) -> str:
        parts = _split(url)
        return f"{parts.scheme}://{parts.path}"

    text = os.fspath(text)
    if is_url(text):
        links = re.split(r"::(?=[A-Za-z][\w+.-]+://)", text)
        text = "::".join(bare(link) if "://" in link else link for link in links)
    return re.sub(r"[A-Za-z][\w+.-]{1,20}://[^\s'\"]+", lambda match: bare(match[0]), text)


def _is_failed_request(cause: BaseException | None) -> bool:
    """fsspec reports any failed HTTP look-up as a missing file, with the real failure as its cause."""
    from_http = type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError)
    return from_http and getattr(cause, "status", None) != 404


def is_absence(error: BaseException) -> bool:
    """Whether the error means that there is no such file, rather than that nobody would say."""
    return isinstance(error, FileNotFoundError) and not _is_failed_request(error.__cause__)


def explain(error: BaseException, location: str = "", store: Store | None = None) -> str:
    """Another library's error as one line, with the location's credentials taken out."""
    if isinstance(error, FileNotFoundError) and not is_absence(error):
        error = error.__cause__ or error
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    if isinstance(error, FileNotFoundError):
        text = "it does not exist"
    text = redact(" ".join(text.split()))
    secrets = store.secrets() if (store := store or GIVEN_STORE.get()) else []
    if is_url(location):
        url = _split(location)
        values = [value for name, value in parse_qsl(url.query) if name not in _S3_SETTINGS]
        secrets += [url.query, *url.user.split(":", 1), *unquote(url.user).split(":", 1), *values]
    for secret in secrets:
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text[:400].rstrip(". ") or type(error).__name__


def resolve(location: str | os.PathLike[str], store: Store | None = None) -> tuple[pafs.FileSystem, str]:
    """The file system that holds a path or URL, and the path within it."""
    location = os.fspath(location)
    if not is_url(location):
        return pafs.LocalFileSystem(), os.path.abspath(os.path.expanduser(location))
    url = _split(location)
    scheme = url.scheme.lower()
    if scheme == "file":
        return pafs.LocalFileSystem(), os.path.abspath(unquote(url.path.removeprefix("localhost")))
    store = store or _store_for(location)
    if store and store.filesystem is not None:
        inner = getattr(getattr(store.filesystem, "handler", None), "fs", None)
        return store.filesystem, inner._strip_protocol(location) if inner else url.path.rstrip("/")
    try:
        if scheme in _S3_SCHEMES:
            given = s3_settings(location, store)
            if not (others := given.keys() - {*_S3_OPTIONS, *_S3_SETTINGS}):
                settings = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
                bucket = url.path.partition("/")[0]
                return _s3(bucket, tuple(given.items()), settings, os.getpid()), url.path.rstrip("/")
            if not importlib.util.find_spec("s3fs"):
                raise UsageError(
                    f"The storage_options {listing(map(repr, sorted(others)))} need s3fs: pip install s3fs. "
                    "Without it they can set key, secret, token, anon, endpoint_url and region."
                )
        return _by_fsspec(location, store.options) if store else _other(location, scheme, os.getpid())
    except (ImportError, OSError, TypeError, ValueError, pa.ArrowException) as error:
        raise UsageError(
            f"Cannot open {redact(location)}: {explain(error, location, store)}. Check the URL. Schemes that "
            "pyarrow does not know need fsspec and the package that it uses for the scheme."
        ) from None


@functools.lru_cache(maxsize=16)
def _s3(
    bucket: str, own: tuple[tuple[str, str], ...], settings: tuple[tuple[str, str], ...], pid: int
) -> Any:
    """One client for each bucket, set of settings and process, so that connections are reused."""
    given, environment = dict(own), dict(settings)
    endpoint = (
        given.get("endpoint_override")
        or environment.get("AWS_ENDPOINT_URL_S3")
        or environment.get("AWS_ENDPOINT_URL")
    )
    region = given.get("region") or environment.get("AWS_REGION") or environment.get("AWS_DEFAULT_REGION")
    if not endpoint and "region" not in given:
        # A bucket need not be in the user's default region, and the client does not follow redirects.
        with contextlib.suppress(OSError):
            region = pafs.resolve_s3_region(bucket)
    return pafs.S3FileSystem(
        access_key=given.get("access_key"),
        secret_key=given.get("secret_key"),
        session_token=given.get("session_token"),
        anonymous=given.get("anonymous", "").lower() in ("1", "true"),
        allow_bucket_creation=given.get("allow_bucket_creation", "").lower() in ("1", "true"),
        region=region,
        scheme=given.get("scheme"),
        endpoint_override=endpoint.rstrip("/") if endpoint else None,
        connect_timeout=10,
        request_timeout=60,
        # Quick retries, which cover writes too. Longer outages are left to `retrying`.
        retry_strategy=pafs.AwsDefaultS3RetryStrategy(max_attempts=5),
    )


@functools.lru_cache(maxsize=64)
def _other(location: str, scheme: str, pid: int) -> tuple[pafs.FileSystem, str]:
    if scheme in _ARROW_SCHEMES:
        with contextlib.suppress(pa.ArrowException, OSError):  # not every build of pyarrow has them all
            filesystem, path = pafs.FileSystem.from_uri(location)
            return filesystem, path.rstrip("/")
    return _by_fsspec(location, {})


def _by_fsspec(location: str, options: Mapping[str, Any]) -> tuple[pafs.FileSystem, str]:
    import fsspec

    if (
        options
        and scheme_of(location) in ("http", "https")
        and not {"headers", "client_kwargs"} & set(options)
    ):
        options = {"headers": dict(options)}  # as in pandas
    filesystem, path = fsspec.core.url_to_fs(location, **options)
    return pafs.PyFileSystem(pafs.FSSpecHandler(filesystem)), path


def retrying(action: Callable[[], T]) -> T:
    """The result of a request to a remote store, repeated while it fails in a way that may pass."""
    for wait in RETRY_WAITS:
        try:
            return action()
        except Exception as error:
            if not _is_transient(error):
                raise
        time.sleep(wait)
    return action()


def _is_transient(error: BaseException) -> bool:
    if isinstance(error, FileNotFoundError):
        return error.__cause__ is not None and _is_transient(error.__cause__)
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    without_names = re.sub(r"'[^']*'", "", str(error))
    return not isinstance(error, StreamsubError) and _TRANSIENT.search(without_names) is not None


@dataclass(frozen=True, slots=True)
class Place:
    """A file or directory that any process can open."""

    shown: str  # as messages show it
    path: str = field(repr=False)  # within its file system
    url: str = field(default="", repr=False)  # leads to the file system, credentials and all; "" if local
    store: Store | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, location: str | os.PathLike[str], store: Store | None = None) -> "Place":
        location = os.fspath(location)
        remote = is_url(location) and not location.lower().startswith("file://")
        url, store = (location, store or _store_for(location)) if remote else ("", None)
        return cls(redact(location).rstrip("/") or "/", resolve(location, store)[1], url, store)

    @property
    def filesystem(self) -> pafs.FileSystem:
        return resolve(self.url, self.store)[0] if self.url else pafs.LocalFileSystem()

    @property
    def is_http(self) -> bool:
        """A web server serves files, but cannot be relied on to list them."""
        return self.url.lower().startswith(("http://", "https://"))

    @property
    def resolved(self) -> str:
        """The same from any working directory, and free of credentials."""
        return self.shown if self.url else self.path

    @property
    def name(self) -> str:
        return self.resolved.replace(os.sep, "/").rpartition("/")[2]

    def child(self, relative: str) -> "Place":
        path, mark, query = self.path.partition("?") if is_url(self.path) else (self.path, "", "")
        shown = relative if self.shown == "." else f"{self.shown.rstrip('/')}/{relative}"
        return Place(shown, f"{path.rstrip('/')}/{relative}{mark}{query}", self.url, self.store)

    def parent(self) -> "Place":
        path, mark, query = self.path.partition("?") if is_url(self.path) else (self.path, "", "")
        shown = self.shown if self.shown.endswith(self.name) else self.resolved
        return replace(self, shown=os.path.dirname(shown) or ".", path=os.path.dirname(path) + mark + query)

    def info(self) -> pafs.FileInfo:
        return self.request(self._look_up)

    def _look_up(self) -> pafs.FileInfo:
        if not self.is_http:
            return self.filesystem.get_file_info(self.path)
        try:  # through pyarrow, an outage would look like a missing file
            size = self.filesystem.handler.fs.size(self.path)
        except FileNotFoundError as error:
            if not is_absence(error):
                raise
            return pafs.FileInfo(self.path, pafs.FileType.NotFound)
        return pafs.FileInfo(self.path, pafs.FileType.File, size=size)

    def read_whole(self, advice: str) -> bytes:
        def read() -> bytes:
            with self.filesystem.open_input_stream(self.path, compression=None) as stream:
                return bytes(stream.read())

        with self.reading(advice):
            return self.request(read)

    def request(self, action: Callable[[], T]) -> T:
        return retrying(action) if self.url else action()

    @contextlib.contextmanager
    def reading(self, advice: str = "Check that it is complete and that you may read it.") -> Iterator[None]:
        """Turn any failure into a DataError that names this place."""
        try:
            yield
        except (StreamsubError, MemoryError):
            raise
        except Exception as error:  # file systems and codecs are plug-ins, with errors of their own
            if isinstance(error, pa.ArrowNotImplementedError) or "Not yet implemented" in str(error):
                advice = "pyarrow cannot decode this. Write that column in another type or encoding."
            message = f"Cannot read {self.shown}: {explain(error, self.url, self.store)}. {advice}"
            raise DataError(message) from (None if self.url else error)


def read_bytes(location: str | os.PathLike[str]) -> bytes:
    """The whole of a small file. Any failure is a DataError that names it."""
    return Place.of(location).read_whole("Check the name, and that you may read it.")
