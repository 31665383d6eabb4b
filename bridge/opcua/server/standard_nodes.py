"""The standard's own 6,000 nodes, each built when it is first asked for.

asyncua builds them all at its start, which takes seconds. Nearly all are types that no client ever looks at. So this
only notes asyncua's definitions of them, and stands in for the dict in which its address space keeps its nodes.
"""

from collections import defaultdict

from asyncua import ua
from asyncua.server.address_space import NodeData, NodeManagementService
from asyncua.server.standard_address_space.standard_address_space_services import (
    create_standard_address_space_Services,
)

_HAS_TYPE_DEFINITION = ua.NodeId(ua.ObjectIds.HasTypeDefinition)


class StandardNodes:
    def __init__(self, management: NodeManagementService) -> None:
        self._management = management
        self._definitions: dict[ua.NodeId, ua.AddNodesItem] = {}
        # For each node, whether its reference of some type to some target is a forward one.
        self._references: dict[ua.NodeId, dict[tuple[ua.NodeId, ua.NodeId], bool]] = defaultdict(dict)
        self._built: dict[ua.NodeId, NodeData] = {}
        create_standard_address_space_Services(self)

    # asyncua's definitions call these two.

    def add_nodes(self, nodes: list[ua.AddNodesItem]) -> None:
        for node in nodes:
            node_id = node.RequestedNewNodeId
            self._definitions[node_id] = node
            if not node.ParentNodeId.is_null():
                self._references[node.ParentNodeId][node.ReferenceTypeId, node_id] = True
                self._references[node_id][node.ReferenceTypeId, node.ParentNodeId] = False
            if not node.TypeDefinition.is_null():
                self._references[node_id][_HAS_TYPE_DEFINITION, node.TypeDefinition] = True

    def add_references(self, references: list[ua.AddReferencesItem]) -> None:
        for each in references:
            self._references[each.SourceNodeId].setdefault((each.ReferenceTypeId, each.TargetNodeId), each.IsForward)

    # asyncua's address space calls these three.

    def __contains__(self, node_id: ua.NodeId) -> bool:
        return node_id in self._definitions

    def get(self, node_id: ua.NodeId, default: None = None) -> NodeData | None:
        return self[node_id] if node_id in self._definitions else default

    def __getitem__(self, node_id: ua.NodeId) -> NodeData:
        if node_id not in self._built:
            node = NodeData(node_id)
            self._management._add_node_attributes(node, self._definitions[node_id], add_timestamps=False)
            node.references = [
                self._describe(*key, is_forward) for key, is_forward in self._references[node_id].items()
            ]
            self._built[node_id] = node
        return self._built[node_id]

    def _describe(self, kind: ua.NodeId, target_id: ua.NodeId, is_forward: bool) -> ua.ReferenceDescription:
        target = self._definitions[target_id]
        name, shown = target.BrowseName, target.NodeAttributes.DisplayName
        return ua.ReferenceDescription(
            kind, is_forward, target_id, name, shown, target.NodeClass, target.TypeDefinition
        )
