"""The AWS CLI, with its clock stopped: aws_at.py TIME ARGUMENT..."""

import sys
from datetime import datetime

import time_machine
from awscli.clidriver import create_clidriver

with time_machine.travel(datetime.fromisoformat(sys.argv[1]), tick=False):
    sys.exit(create_clidriver().main(sys.argv[2:]))
