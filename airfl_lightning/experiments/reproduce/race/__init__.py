"""The race: whether an analog uplink reaches a target in fewer seconds and joules than a digital one."""
