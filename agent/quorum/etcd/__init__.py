"""The metadata store in etcd, for fleets."""
