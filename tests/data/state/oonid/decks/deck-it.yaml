name: Deck for Italy
description: Two checks for tampering, then the sites listed for Italy and for the world.
tasks:
- ooni:
    test_name: http_invalid_request_line
- ooni:
    test_name: http_header_field_manipulation
- ooni:
    test_name: web_connectivity
    file: $citizenlab_it_urls
- ooni:
    test_name: web_connectivity
    file: $citizenlab_global_urls
