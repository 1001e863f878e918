# What to compute. Both recipes read it.
apiVersion: v1
kind: ConfigMap
metadata:
  name: pse-dask
data:
  INPUT: s3://my-bucket/photos
  STORE: s3://my-bucket/maps/photos.zarr
  AWS_DEFAULT_REGION: us-east-1
  # AWS_ENDPOINT_URL: https://s3.example.com
---
# Bind this to a role that may read INPUT and write STORE, or see README.md for keys.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: pse-dask
automountServiceAccountToken: false
