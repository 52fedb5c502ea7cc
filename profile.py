# SPDX-License-Identifier: MIT OR Apache-2.0
"""One NUMA server that runs Ubuntu 24.04's own kernel with `move_pages2` added.

Instructions:
The node builds the kernel and reboots into it once, by itself. To watch:

    tail -F /var/log/move-pages2-setup.log

When the log ends with "Ready", run the evaluation:

    move-pages2-eval
"""

# The portal tells a Python profile from an RSpec by a line that starts with "import".
import geni.portal  # type: ignore[import-untyped]
from geni.rspec import pg  # type: ignore[import-untyped]

IMAGE = "urn:publicid:IDN+emulab.net+image+emulab-ops//UBUNTU24-64-STD"
NODE_TYPES = [
    ("c220g5", "c220g5: two Intel Xeon sockets, Wisconsin"),
    ("d6515", "d6515: one AMD EPYC socket of chiplets, Utah"),
]

context = geni.portal.Context()
context.defineParameter(
    "node_type", "Node type", geni.portal.ParameterType.STRING, "c220g5", NODE_TYPES
)
parameters = context.bindParameters()

request = context.makeRequestRSpec()
node = request.RawPC("node")
node.hardware_type = parameters.node_type
node.disk_image = IMAGE

# A distro kernel's build is too large for the root file system.
scratch = node.Blockstore("scratch", "/mydata")
scratch.size = "200GB"

node.addService(pg.Execute(shell="bash", command="sudo /local/repository/cloudlab/setup.sh"))
context.printRequestRSpec(request)
