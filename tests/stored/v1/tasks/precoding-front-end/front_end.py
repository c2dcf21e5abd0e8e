from fieldmesh_node.tasks import precoding


class Task(precoding.Task):
    def transmit(self, samples):
        self.peak = max(samples)
