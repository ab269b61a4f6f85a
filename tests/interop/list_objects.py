"""Lists a bucket as an unchanged google-cloud-storage program does, given the API's address."""
import sys

from google.cloud import storage

client = storage.Client(client_options={"api_endpoint": sys.argv[1]})
print(list(client.list_blobs("bucket")))
