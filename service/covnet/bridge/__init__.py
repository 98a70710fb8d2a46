"""The MQTT bridge: readings from a broker go to a network, and its plan and field go back to the broker.

A message passes through `broker`, `payloads`, `journal` and `uploads`, and `relay` joins them. The bridge
reaches the service only through `covnet.client`.
"""
