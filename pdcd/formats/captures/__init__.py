"""C37.118 frames out of pcap and pcapng files, and out of files of bare frames."""
