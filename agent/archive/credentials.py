"""Finding the way into a bucket, in the operator's `AWS_*` variables and files. Nothing here makes a request."""

import configparser
import os
import re
from collections.abc import Mapping

from volrep.agent.archive.stores import S3Access, is_s3
from volrep.agent.base.errors import BadValue, describe


def find_access(url: str, environment: Mapping[str, str], *, instance_role: bool = False) -> S3Access | None:
    """Variables come before the profile. None for a folder."""
    if not is_s3(url):
        return None
    given = {name: text.strip() for name, text in environment.items() if name.startswith("AWS_") and text.strip()}
    profile = _profile(given)
    region = given.get("AWS_REGION") or given.get("AWS_DEFAULT_REGION") or profile.get("region") or "us-east-1"
    endpoints = (given.get(name) for name in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"))
    if endpoint := next(filter(None, endpoints), None) or profile.get("endpoint_url"):
        endpoint = _endpoint(endpoint)
    if not re.fullmatch(r"[\w-]+", region, re.ASCII):
        raise BadValue(f"{region!r} is not a region. Write AWS_REGION as in eu-west-1.")
    authorities = _authorities(path) if (path := given.get("AWS_CA_BUNDLE") or profile.get("ca_bundle")) else None
    if instance_role:
        return S3Access(region, endpoint, authorities=authorities)
    keys = {name.lower(): text for name, text in given.items()}
    if "aws_access_key_id" not in keys and "aws_secret_access_key" not in keys:
        keys = profile
    if not keys.get("aws_access_key_id") or not keys.get("aws_secret_access_key"):
        raise BadValue(
            f"There are no credentials for {url}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, which sudo drops "
            "without -E, or put them in ~/.aws/credentials. On a cloud instance with a role, give --instance-role."
        )
    access_key, secret_key, token = map(keys.get, ("aws_access_key_id", "aws_secret_access_key", "aws_session_token"))
    if not re.fullmatch(r"[ -~]*", f"{access_key}{token}"):  # they go into headers
        raise BadValue("The AWS access key or session token has a line break or a stray character. Copy it again.")
    return S3Access(region, endpoint, access_key, secret_key, token or None, authorities)


def _endpoint(typed: str) -> str:
    pattern = r"(?:(https?)://)?((?:[\w.-]+|\[[\da-f:.]+\])(?::(\d{1,5}))?(?:/[\w./~%-]*)?)"
    found = re.fullmatch(pattern, typed, re.ASCII | re.IGNORECASE)
    if not found or int(found[3] or 0) >> 16:  # it is not quoted, as it may have a password
        raise BadValue("The S3 endpoint is not a server's URL. Write AWS_ENDPOINT_URL as in https://s3.example.com.")
    return f"{(found[1] or 'https').lower()}://{found[2].rstrip('/')}"


def _authorities(path: str) -> str:
    """Only the certificates, since such a file may also have a private key."""
    try:
        with open(os.path.expanduser(path), encoding="ascii", errors="replace") as file:
            found = re.findall(r"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----", file.read())
    except OSError as error:
        raise BadValue(f"The CA bundle cannot be read ({describe(error)}). Check AWS_CA_BUNDLE.") from None
    if not found:
        raise BadValue(f"{path} has no certificate in PEM form. Check AWS_CA_BUNDLE.")
    return "\n".join(found) + "\n"


def _profile(given: Mapping[str, str]) -> dict[str, str]:
    name = given.get("AWS_PROFILE", "default")
    config = _sections(given.get("AWS_CONFIG_FILE", "~/.aws/config"))
    credentials = _sections(given.get("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"))
    found = [config.get(name), config.get(f"profile {name}"), credentials.get(name)]
    if "AWS_PROFILE" in given and found == [None] * 3:
        raise BadValue(f"There is no AWS profile {name!r} in the config and credentials files. Check AWS_PROFILE.")
    return {key: text for section in found for key, text in (section or {}).items()}


def _sections(path: str) -> dict[str, dict[str, str]]:
    parser = configparser.RawConfigParser(strict=False)
    try:
        with open(os.path.expanduser(path), encoding="utf-8-sig") as file:
            parser.read_file(file)
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise BadValue(f"An AWS file cannot be read ({describe(error)}). Put that right and try again.") from None
    except (configparser.Error, UnicodeError):  # its message would quote the line, which may be a secret
        raise BadValue(f"{path} is malformed. It takes a [profile] line, and then lines of name = value.") from None
    return {section: dict(parser[section]) for section in parser.sections()}
