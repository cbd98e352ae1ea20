"""Lets a test be a coroutine."""

import asyncio
import functools


def in_event_loop(test):
    @functools.wraps(test)
    def run(*arguments, **named):
        asyncio.run(asyncio.wait_for(test(*arguments, **named), 180))

    return run
