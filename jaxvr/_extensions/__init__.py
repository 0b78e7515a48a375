"""Methods that are built on `jaxvr.extend` alone, as a stranger's would be."""
