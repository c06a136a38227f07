"""Strict fakes of the AWS services that credkeep calls. Start with `fakes.aws.FakeAws`."""
