-- Every node reads the present members several times a second, however many have come and gone.
CREATE INDEX present_members ON members (incarnation) WHERE NOT removed;
