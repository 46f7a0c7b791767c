# A method of your own: method=own method._target_=my_module.MyMethod
_target_: ???
