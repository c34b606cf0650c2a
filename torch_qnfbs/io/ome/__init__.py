"""OME-XML, the record in an OME-TIFF. A picture keeps it as `metadata["ome"]`: its text and an index."""
