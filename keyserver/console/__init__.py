"""The read-only web page. It runs apart from the KeyServer, and reads only its database."""
