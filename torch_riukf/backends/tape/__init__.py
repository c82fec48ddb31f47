"""Records what a user's function does in one real call, so that nothing need call it on trial.

Two tapes with one key did the same thing, however the function reached its values. A tape can also
be replayed on other arguments, which runs none of the user's code.

tape            the record, and its replay
recording       makes one, under a function mode
matching        compares a call with one
effects         the dispatch mode of a recording, which sees random draws, writes and reads of data
python_state    notices a function that writes to Python objects
frozen          answers later calls from the tapes of the first ones
"""
