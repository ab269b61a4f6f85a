"""Prints what an unchanged google-auth program sees, given a scope and an audience."""
import json
import sys

import google.auth
import google.oauth2.id_token
from google.auth.transport.requests import Request

scope, audience = sys.argv[1:]
credentials, project = google.auth.default(scopes=[scope])
credentials.refresh(Request())
print(json.dumps({
    "access_token": credentials.token,
    "email": credentials.service_account_email,
    "project": project,
    "id_token": google.oauth2.id_token.fetch_id_token(Request(), audience),
}))
