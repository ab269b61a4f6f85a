"""Prints the token that google-auth gets with the credential file on standard input."""
import json
import sys

from google.auth import pluggable
from google.auth.transport.requests import Request

credentials = pluggable.Credentials.from_info(json.load(sys.stdin), scopes=sys.argv[1:])
credentials.refresh(Request())
print(credentials.token)
